# A logarithmic sweep of 60 points a decade, whose resonances fall between its samples.
# The bounds hold between the samples too, and the report says where more would allow more gain.
method: loopshape
title: PI controller for a flexible drive, guaranteed between the samples
plant: {file: flexible.csv}
structure: pi
limits: {S: 1.5, T: 1.2}
intergrid: {damping: 2%}  # no mode of the plant is damped less
