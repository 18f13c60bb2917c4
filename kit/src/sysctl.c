/* sysctl(9), as far as it sets tunables. */
#include <sys/sysctl.h>

#include "private.h"

#define PATH_SIZE 256

extern char **environ;

KIT_MUTEX(nodes_lock, "sysctl");

struct node {
	struct sysctl_oid oid;
	char path[PATH_SIZE];
	SLIST_ENTRY(node) link;
};

static SLIST_HEAD(sysctl_node_list, node) nodes;

static void
join(char path[PATH_SIZE], const struct sysctl_oid_list *parent, const char *name)
{
	snprintf(path, PATH_SIZE, "%s%s%s", parent == NULL ? "" : parent->path, parent == NULL ? "" : ".", name);
}

struct sysctl_oid *
busdma_kit_sysctl_node(const struct sysctl_oid_list *parent, const char *name)
{
	char path[PATH_SIZE];

	join(path, parent, name);
	mtx_lock(&nodes_lock);
	struct node *node = SLIST_FIRST(&nodes);
	while (node != NULL && strcmp(node->path, path) != 0)
		node = SLIST_NEXT(node, link);
	if (node == NULL) {
		if ((node = calloc(1, sizeof(*node))) == NULL)
			panic("no memory for a sysctl node");
		node->oid.oid_children.path = strcpy(node->path, path);
		SLIST_INSERT_HEAD(&nodes, node, link);
	}
	mtx_unlock(&nodes_lock);
	return (&node->oid);
}

/* Finds the variable that is set for a path, in which an underscore may stand for a dot, and puts in its true name. */
static bool
find_tunable(char path[PATH_SIZE])
{
	for (char **variable = environ; *variable != NULL; variable++) {
		const char *name = *variable;
		size_t len = 0;

		while (path[len] != '\0' && (name[len] == path[len] || (name[len] == '.' && path[len] == '_')))
			len++;
		if (path[len] == '\0' && name[len] == '=') {
			memcpy(path, name, len);
			return (true);
		}
	}
	return (false);
}

struct sysctl_oid *
busdma_kit_sysctl_leaf(const struct sysctl_oid_list *parent, const char *name, int kind,
    const volatile void *arg1, intmax_t arg2, busdma_kit_sysctl_handler_t *handler, ...)
{
	static const uint8_t sizes[CTLTYPE + 1] = { [CTLTYPE_S8] = 1, [CTLTYPE_U8] = 1, [CTLTYPE_S16] = 2,
		[CTLTYPE_U16] = 2, [CTLTYPE_INT] = 4, [CTLTYPE_UINT] = 4, [CTLTYPE_S32] = 4, [CTLTYPE_U32] = 4,
		[CTLTYPE_LONG] = sizeof(long), [CTLTYPE_ULONG] = sizeof(long), [CTLTYPE_S64] = 8, [CTLTYPE_U64] = 8 };
	static struct sysctl_oid ignored = { .oid_children.path = "" };
	struct sysctl_oid oid = { .oid_arg1 = __DEQUALIFY(void *, arg1), .oid_arg2 = arg2, .oid_name = name };
	struct sysctl_req req = { .newlen = sizes[kind & CTLTYPE] };
	char path[PATH_SIZE];
	int64_t number;

	if ((kind & CTLTYPE) == CTLTYPE_NODE)
		return (busdma_kit_sysctl_node(parent, name));
	join(path, parent, name);
	if ((kind & (CTLFLAG_TUN | CTLFLAG_NOFETCH)) != CTLFLAG_TUN || !find_tunable(path))
		return (&ignored);
	if (req.newlen != 0 && getenv_quad(path, &number)) {
		req.newptr = (char *)&number + (BYTE_ORDER == BIG_ENDIAN ? sizeof(number) - req.newlen : 0);
	} else if ((kind & CTLTYPE) == CTLTYPE_STRING) {
		req.newptr = getenv(path);
		req.newlen = strlen(req.newptr);
	}
	if (req.newptr == NULL || handler(&oid, oid.oid_arg1, arg2, &req) != 0)
		printf("the tunable %s cannot be set to \"%s\"\n", path, getenv(path));
	return (&ignored);
}

int
busdma_kit_sysctl_in(struct sysctl_req *req, void *to, size_t len)
{
	if (req->newptr == NULL)
		return (0);
	if (to == NULL || len > req->newlen - req->newidx)
		return (to == NULL ? EPERM : EINVAL);
	memcpy(to, (const char *)req->newptr + req->newidx, len);
	req->newidx += len;
	return (0);
}

#define HANDLER(name, size)					\
	int							\
	sysctl_handle_##name(SYSCTL_HANDLER_ARGS)		\
	{							\
		return (SYSCTL_IN(req, arg1, size));		\
	}

HANDLER(8, 1)
HANDLER(16, 2)
HANDLER(int, sizeof(int))
HANDLER(long, sizeof(long))
HANDLER(64, 8)
HANDLER(opaque, (size_t)arg2)

int
sysctl_handle_bool(SYSCTL_HANDLER_ARGS)
{
	uint8_t byte;
	int error = arg1 == NULL ? EPERM : SYSCTL_IN(req, &byte, 1);

	if (error == 0 && req->newptr != NULL)
		*(bool *)arg1 = byte != 0;
	return (error);
}

int
sysctl_handle_string(SYSCTL_HANDLER_ARGS)
{
	if (req->newptr == NULL)
		return (0);
	if (req->newlen >= (size_t)arg2)
		return (EINVAL);
	((char *)arg1)[req->newlen] = '\0';
	return (SYSCTL_IN(req, arg1, req->newlen));
}
