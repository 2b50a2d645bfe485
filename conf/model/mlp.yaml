_target_: hippa.networks.MLP
hidden: [256]
