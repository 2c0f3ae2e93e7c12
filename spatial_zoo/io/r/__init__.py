"""Read data frames from R's files, with the geometry of sf or sp."""
