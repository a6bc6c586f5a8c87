"""Named checks of the firmware on a board, real or virtual, over its serial port."""
