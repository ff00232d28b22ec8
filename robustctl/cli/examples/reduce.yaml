method: reduce
title: An unstable plant under PI control with three filter states
plant: 1/(s-1)
uncertainty:
  - {type: input, weight: (0.05*s+0.1)/(0.025*s+1)}
weights: {S: (0.4*s+0.5)/(s+0.001)}
controller: (5*s+3)/s * (s+9)/(s+10) * 200/(s+200) * 500/(s+500)
mu_max: 1
