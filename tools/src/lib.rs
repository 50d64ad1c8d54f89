//! The reserv, chrreq and newreserv commands.
