_target_: hippa.losses.MSE
