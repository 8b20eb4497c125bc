"""Everything with a socket: the service, its clients, and a stand-in for Dastard."""
