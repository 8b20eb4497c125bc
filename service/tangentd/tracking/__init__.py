"""Following each channel's gain from its events. It uses numpy alone, so that `serve` can.

A channel's gain is the array's common part plus its own part. Each is a smooth function of energy (`curve`),
and each is followed in time by the same Kalman filter (`kalman`).

    common      is measured by the centroids of known lines, in all channels' events together
    own         is measured against the other channels' spectrum, whatever the sample is
    steps       of either part are found by a likelihood ratio, and must explain the whole spectrum

`gains` puts these together. `tracker` applies the result to events as they come, and `hindsight` smooths it
over a whole run.
"""
