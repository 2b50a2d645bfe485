# No keys, so that a run of the default model is known by the same settings as before there was a choice.
{}
