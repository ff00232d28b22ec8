# Dehkordi and Boulet, "Robust Controller Order Reduction", section IV. The paper does not print
# its 24-state controller, so this starts from an 8-state H-infinity design for the same loop.
# Try --set strategy=bound for the a-priori order, or --set mu_max=0.5 for a harder demand.
# With --out and --plot, error.png is the paper's Figure 10, beside the additive bound.
method: reduce
title: HIMAT with additive uncertainty
plant:
  A: [[-0.0226, -36.6, -18.9, -32.1], [0, -1.9, 0.983, 0], [0.0123, -11.7, -2.63, 0], [0, 0, 1, 0]]
  B: [[0, 0], [-0.414, 0], [-77.8, 22.4], [0, 0]]
  C: [[0, 57.3, 0, 0], [0, 0, 0, 57.3]]
uncertainty:
  - {type: additive, weight: 50*(s+100)/(s+10000)}
weights: {S: 0.1*(s+0.3)/(s+0.03)}
controller: {file: himat-hinf.json}
