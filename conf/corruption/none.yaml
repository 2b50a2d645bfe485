_target_: hippa.data.corruptions.none
ratio: 0.0  # has no effect
