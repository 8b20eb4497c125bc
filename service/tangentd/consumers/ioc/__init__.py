"""The EPICS IOC, which lets a beamline's scan use the event stream as a detector."""
