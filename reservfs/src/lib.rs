//! Presents reservations as the /reserv filesystem.
