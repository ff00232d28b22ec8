# A PI for the temperature sets the reference of a proportional loop for the flow.
method: tune
title: A cascade
plant:                                # from the valve to the temperature and the flow
  - [1/((5*s + 1)*(s + 1)*(0.1*s + 1))]
  - [1/((s + 1)*(0.1*s + 1))]
tunable: {Kp: {}, Ti: {range: [0.1, 100]}, inner: {}}
controller:                           # u = -K y, so each signal here is the negative of an error
  connect:
    - demand = Kp*(1 + 1/(Ti*s))*temperature
    - valve = inner*demand + inner*flow
  inputs: [temperature, flow]
  outputs: [valve]
weights: {S: [(0.5*s + 0.3)/(s + 0.003), 0.01], KS: 0.05}
region: {decay: 0.25}
restarts: 1
