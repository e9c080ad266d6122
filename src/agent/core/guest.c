#include "agent/core/guest.h"

struct guest_facts guest;
