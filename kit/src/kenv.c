/* Tunables and device hints, from the environment. */
#include <sys/kernel.h>

#include <ctype.h>

int bootverbose;
TUNABLE_INT("boot_verbose", &bootverbose);

static int64_t
number(const char *name, const char *text)
{
	static const char units[] = "kmgt";
	char *end;
	uint64_t value = strtoull(text, &end, 0);
	const char *unit = *end == '\0' ? NULL : strchr(units, tolower((u_char)*end));

	if (strcasecmp(text, "true") == 0 || strcasecmp(text, "false") == 0)
		return (tolower((u_char)*text) == 't');
	if (end == text || end[unit != NULL] != '\0')
		panic("the tunable %s is \"%s\", which is not a number", name, text);
	return ((int64_t)(unit == NULL ? value : value << 10 * (unit - units + 1)));
}

int
getenv_quad(const char *name, int64_t *value)
{
	const char *text = getenv(name);

	if (text != NULL)
		*value = number(name, text);
	return (text != NULL);
}

int
getenv_string(const char *name, char *to, int size)
{
	const char *text = getenv(name);

	if (text != NULL)
		strlcpy(to, text, (size_t)size);
	return (text != NULL);
}

int
resource_string_value(const char *name, int unit, const char *key, const char **value)
{
	char hint[128];

	snprintf(hint, sizeof(hint), "hint.%s.%d.%s", name, unit, key);
	const char *text = getenv(hint);
	if (text == NULL)
		return (ENOENT);
	*value = text;
	return (0);
}

int
resource_int_value(const char *name, int unit, const char *key, int *value)
{
	const char *text;
	int error = resource_string_value(name, unit, key, &text);

	if (error == 0)
		*value = (int)number(key, text);
	return (error);
}

int
resource_disabled(const char *name, int unit)
{
	int disabled = 0;

	resource_int_value(name, unit, "disabled", &disabled);
	return (disabled);
}
