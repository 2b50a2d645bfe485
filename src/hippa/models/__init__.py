"""The options of the config group `model`. Each poses the task whose solution is a map of its kind."""
