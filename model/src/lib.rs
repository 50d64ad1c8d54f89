//! The rules of reservations: units, admission, entitlement, domains and collection.
