"""What can be asked: the template, its table, and the bins of its dimensions."""
