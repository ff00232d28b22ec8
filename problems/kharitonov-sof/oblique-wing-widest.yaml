# Bernstein and Haddad, "Robust controller synthesis using Kharitonov's theorem", Section IV.
# Intervals 2.5 times as wide, close to the most that a static gain can stabilise.
# Published gain: K = -0.01486, for u = K y.
method: kharitonov-sof
title: Oblique-wing aircraft, expansion 2.5
plant:
  num: [64, 128]   # held at the centres of its ranges, as in the paper
  den: [1, [2.8, 4.6], [50.4, 80.8], [30.1, 33.9], [-0.1, 0.1]]
expansion: 2.5
cost: {Q: 100, R: 1}
