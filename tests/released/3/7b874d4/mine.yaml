base: sight
feed: {rician_db: 3}
onward.blockage_db: 2
cases: {sight_probability: 0.5}
surface: {elements: 4}
bs: {antennas: 4}
