# The table is computed from a model of a buck converter, and saved as an injection measurement
# shows it: with the loop's own inversion, so that the phase at crossover is the phase margin.
method: margin
title: Margins of a converter from its measured loop gain
plant: {file: loop-gain.csv, integrators: 1}
controller: -1  # the table is -L; leave this out for a table of L itself
require:
  classical.phase_margin_deg: ">= 45 deg"
  classical.gain_margin_up: ">= 10 dB"
