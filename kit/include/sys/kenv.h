/* Tunables and device hints. The kernel's environment is the program's. */
#ifndef BUSDMA_KIT_SYS_KENV_H
#define BUSDMA_KIT_SYS_KENV_H

#include <sys/types.h>

/* Each returns whether the variable is set. A number may end in k, m, g or t, or be true or false. */
int getenv_quad(const char *name, int64_t *value);
int getenv_string(const char *name, char *to, int size);

/* Stores a number in an integer of any type. */
#define busdma_kit_getenv(name, pointer) __extension__({				\
	int64_t busdma_kit_value;						\
										\
	getenv_quad(name, &busdma_kit_value) ? (*(pointer) = busdma_kit_value, 1) : 0; \
})
#define getenv_bool busdma_kit_getenv
#define getenv_int busdma_kit_getenv
#define getenv_uint busdma_kit_getenv
#define getenv_long busdma_kit_getenv
#define getenv_ulong busdma_kit_getenv

#define kern_getenv(name) getenv(name)
#define testenv(name) (getenv(name) != NULL)
/* The program's threads may be reading its environment, so a driver cannot change it. */
#define kern_setenv(name, value) ((void)(name), (void)(value), -1)
#define freeenv(value) ((void)(value))

/* These read hint.NAME.UNIT.KEY, and return 0 or ENOENT. */
int resource_int_value(const char *name, int unit, const char *key, int *value);
int resource_string_value(const char *name, int unit, const char *key, const char **value);
int resource_disabled(const char *name, int unit);
/* No unit is wired to a place by a hint, so these searches find none. */
#define resource_find_match(anchor, name, unit, key, value) ((void)(anchor), *(name) = "", *(unit) = 0, ENOENT)
#define resource_find_dev(anchor, name, unit, key, value) ((void)(anchor), (void)(name), *(unit) = 0, ENOENT)

#endif
