_target_: hippa.data.files.files
source: null  # .npy or .npz
target: null  # null: the array `target` in the source file
test_share: 0.2
