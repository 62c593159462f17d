"""The linearised beam-column on an elastic foundation (Miyamoto, Shima and Aizawa)."""
