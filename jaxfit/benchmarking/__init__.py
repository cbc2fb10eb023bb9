"""Problems by estimators by seeds: running them, scoring them, and resuming."""
