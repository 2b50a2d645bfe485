_target_: hippa.data.files.files
source: null
target: null  # null: the array `target` in the source file
id_column: null  # null: found by its name; none: pair the rows in their order
test_share: 0.2
