_target_: hippa.data.corruptions.shift
ratio: 0.2
