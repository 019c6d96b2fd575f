"""Training configurations, by the name that `necf train --config` takes."""
