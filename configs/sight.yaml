# The earlier name of the config `los`.
format_version: 1
base: los
