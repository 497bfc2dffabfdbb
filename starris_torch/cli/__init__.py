"""The command line. app.py declares the commands, and the other modules carry them out."""
