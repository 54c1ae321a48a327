"""What storage needs of the operating system: locks, forks, interrupts and folders."""
