"""From an estimate and its error to intervals and scores."""
