_target_: hippa.networks.CNN
channels: [8, 16]
image_shape: null  # [channels, height, width]; null: a grey square
