#include "proto/arena_read.h"
