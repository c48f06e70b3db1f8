"""Systems whose equations are known, to test a method against."""
