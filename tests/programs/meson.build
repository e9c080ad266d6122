# Programs that the system tests run as guests.
