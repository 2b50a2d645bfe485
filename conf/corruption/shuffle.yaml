_target_: hippa.data.corruptions.shuffle
ratio: 0.2
