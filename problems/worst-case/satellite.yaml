# Expected status: failed
# Each loop alone has a disk margin of 2, yet errors of 15% in both
# actuators destabilise the spinning satellite. --out writes such a plant to worst_box.json.
method: worst-case
title: A spinning satellite with an error in each actuator
plant: {A: "[0 10; -10 0]", B: "[1 0; 0 1]", C: "[1 10; -10 1]"}
uncertainty:
  - {type: input, weight: 0.15, structure: diagonal}
controller: eye(2)
