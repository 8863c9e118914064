"""From a problem to one rank's `LocalMesh`: its pieces, their bases and their neighbours."""
