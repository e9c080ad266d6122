#pragma once

/* Why the program at `path` would not load the agent, as a phrase that follows its name; or NULL.
 * A script is judged by its interpreter. Safe between vfork and exec. */
const char *executable_obstacle(const char *path);
