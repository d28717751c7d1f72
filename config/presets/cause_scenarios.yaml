# Illustrations for the default groups of causes. None is calibrated.
mortality_up:
  factors: {all: 1.15}
mortality_down:
  factors: {all: 0.8}
pandemic:
  add: 0.0015
  add_to: [circulatory]
explosion:
  add: 0.0015
  add_to: [external, neoplasms]
climate:
  factors: {circulatory: 1.6, respiratory: 1.75}
drug_resistance:
  factors: {respiratory: 1.8, other: 1.8, circulatory: 1.5, nervous: 1.5, digestive: 1.4}
  years: 30
