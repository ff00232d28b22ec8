# Bernstein and Haddad, "Robust controller synthesis using Kharitonov's theorem", Section IV.
# The same aircraft with every interval twice as wide.
# Published gain: K = -0.05996, for u = K y.
method: kharitonov-sof
title: Oblique-wing aircraft, expansion 2
plant:
  num: [64, 128]   # held at the centres of its ranges, as in the paper
  den: [1, [2.8, 4.6], [50.4, 80.8], [30.1, 33.9], [-0.1, 0.1]]
expansion: 2
cost: {Q: 100, R: 1}
