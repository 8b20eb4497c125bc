"""Following each channel's gain from the lines among its events. It uses numpy alone, so that `serve` can.

What is estimated: three numbers x for each channel, which say how far its scale is off (`curve`).

From what: *sightings* of the bank's lines (`sighting`), both where they are expected (`nearby`) and anywhere
within 5.5% (`search`); the same lines in other channels; the baseline; and the pulses' shapes.

What is assumed (`consensus`): a change of gain moves all of a channel's lines, smoothly in energy. Chemistry
moves a line by about 1 eV, in every channel alike. A peak near a line may be something else.

x is held exactly until the odds for a change pass a threshold (`gains`). `tracker` applies it to events as
they come, and `hindsight` to a whole run.
"""
