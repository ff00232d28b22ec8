# Wood and Berry's distillation column, with the demands of Boyd, Hast and Astrom (2016), who
# report 1 / integral_gain = 2.25. Time is in minutes. Try --set structure.pattern=diagonal.
method: loopshape
title: A full PID for two loops with dead time
plant:
  - [12.8*exp(-s)/(16.7*s+1), -18.9*exp(-3*s)/(21*s+1)]
  - [6.6*exp(-7*s)/(10.9*s+1), -19.4*exp(-3*s)/(14.4*s+1)]
structure: {type: pid, filter: 0.3}
limits: {S: 1.4, T: 1.4, KS: 0.738}
