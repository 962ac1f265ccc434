"""The Learned Visualization Index: for each declared view, small networks that stand in for its summed-area table."""
