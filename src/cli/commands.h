/* The commands of memblade-tool. Each returns its exit status. */
#pragma once

#include "cli/settings.h"

int command_host(const struct settings *settings);
int command_blade(const struct settings *settings);
int command_stat(const struct settings *settings);
int command_set(const struct settings *settings);
int command_drain(const struct settings *settings);
int command_top(const struct settings *settings);
int command_doctor(const struct settings *settings);
int command_keygen(const struct settings *settings);
