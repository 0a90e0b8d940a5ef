"""The statistics: which update each variable gets, and the proof that it may."""
