/* A library with nothing in it: what any preload costs. */
typedef int nothing;
