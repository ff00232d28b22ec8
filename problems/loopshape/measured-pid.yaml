# A PID from a Bode file alone: the most integral gain that keeps |S| <= 1.4.
method: loopshape
title: PID from a measured response
plant: {file: bode.csv}
structure: {type: pid}
limits: {S: 1.4}
