//! The test harness, scenarios and benchmarks of reserv.
