_target_: hippa.data.corruptions.replacement
ratio: 0.2
