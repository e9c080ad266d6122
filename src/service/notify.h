/* Tells systemd how a daemon stands, as sd_notify(3) does. Without systemd these do nothing. */
#pragma once

/* Call once, when `stat` would be answered. */
void notify_ready(void);
