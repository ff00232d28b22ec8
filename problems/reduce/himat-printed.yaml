# Dehkordi and Boulet, "Robust Controller Order Reduction", section IV: the HIMAT aircraft under
# the 2-state controller that the paper prints. Asking for its own order analyses it unchanged.
method: reduce
strategy: search
title: HIMAT with the paper's reduced controller
plant:
  A: [[-0.0226, -36.6, -18.9, -32.1], [0, -1.9, 0.983, 0], [0.0123, -11.7, -2.63, 0], [0, 0, 1, 0]]
  B: [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]]
  C: [[0, 57.3, 0, 0], [0, 0, 0, 57.3]]
uncertainty:
  - {type: additive, weight: 50*(s+100)/(s+10000)}
weights: {S: 0.1*(s+0.3)/(s+0.03)}
controller:
  A: [[-0.0059, 0.0128], [-0.0128, -0.0365]]
  B: [[-9.123e-6, 0.0025], [-5.11e-6, 0.0023]]
  C: [[-4.082e-4, 2.18e-4], [0.0024, -0.0023]]
  D: [[-8.532e-6, 3.383e-6], [-0.905e-6, 1.088e-6]]
order: 2
