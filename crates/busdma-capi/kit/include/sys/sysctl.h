/* sysctl(9) is accepted, and ignored. No handler is ever called. */
#ifndef BUSDMA_KIT_SYS_SYSCTL_H
#define BUSDMA_KIT_SYS_SYSCTL_H

#include <sys/kernel.h>

struct sysctl_oid_list {
	int unused;
};

struct sysctl_oid {
	struct sysctl_oid_list oid_children;
	void *oid_arg1;
	intmax_t oid_arg2;
	const char *oid_name;
	int oid_number;
};

struct sysctl_ctx_list {
	int unused;
};

struct sysctl_req {
	struct thread *td;
	void *oldptr;
	const void *newptr;
	size_t oldlen, oldidx, newlen, newidx;
};

#define SYSCTL_HANDLER_ARGS struct sysctl_oid *oidp __unused, void *arg1 __unused, \
	intmax_t arg2 __unused, struct sysctl_req *req __unused

enum {
	OID_AUTO = -1,
	CTLTYPE_NODE = 1, CTLTYPE_INT, CTLTYPE_STRING, CTLTYPE_S64, CTLTYPE_OPAQUE, CTLTYPE_UINT,
	CTLTYPE_LONG, CTLTYPE_ULONG, CTLTYPE_U64, CTLTYPE_U8, CTLTYPE_U16, CTLTYPE_S8, CTLTYPE_S16,
	CTLTYPE_S32, CTLTYPE_U32, CTLTYPE_STRUCT = CTLTYPE_OPAQUE, CTLTYPE_QUAD = CTLTYPE_S64,
	CTLFLAG_RD = 0x10, CTLFLAG_WR = 0x20, CTLFLAG_TUN = 0x40, CTLFLAG_MPSAFE = 0x80,
	CTLFLAG_NEEDGIANT = 0x100, CTLFLAG_SKIP = 0x200, CTLFLAG_STATS = 0x400, CTLFLAG_NOFETCH = 0x800,
	CTLFLAG_RW = CTLFLAG_RD | CTLFLAG_WR, CTLFLAG_RDTUN = CTLFLAG_RD | CTLFLAG_TUN,
	CTLFLAG_RWTUN = CTLFLAG_RW | CTLFLAG_TUN
};

/* These take any arguments, so that what a driver passes counts as used. */
static inline struct sysctl_oid *
busdma_kit_sysctl_add(const struct sysctl_ctx_list *context __unused, ...)
{
	static struct sysctl_oid ignored;

	return (&ignored);
}

static inline int
busdma_kit_sysctl_ignore(const void *first __unused, ...)
{
	return (0);
}

#define SYSCTL_CHILDREN(oid) (&(oid)->oid_children)
#define SYSCTL_STATIC_CHILDREN(name) SYSCTL_CHILDREN(busdma_kit_sysctl_add(NULL))
#define SYSCTL_NULL_INT_PTR ((int *)NULL)
#define SYSCTL_NULL_UINT_PTR ((u_int *)NULL)

#define SYSCTL_ADD_BOOL busdma_kit_sysctl_add
#define SYSCTL_ADD_CONST_STRING busdma_kit_sysctl_add
#define SYSCTL_ADD_COUNTER_U64 busdma_kit_sysctl_add
#define SYSCTL_ADD_INT busdma_kit_sysctl_add
#define SYSCTL_ADD_LONG busdma_kit_sysctl_add
#define SYSCTL_ADD_NODE busdma_kit_sysctl_add
#define SYSCTL_ADD_OPAQUE busdma_kit_sysctl_add
#define SYSCTL_ADD_PROC busdma_kit_sysctl_add
#define SYSCTL_ADD_QUAD busdma_kit_sysctl_add
#define SYSCTL_ADD_S32 busdma_kit_sysctl_add
#define SYSCTL_ADD_S64 busdma_kit_sysctl_add
#define SYSCTL_ADD_STRING busdma_kit_sysctl_add
#define SYSCTL_ADD_U8 busdma_kit_sysctl_add
#define SYSCTL_ADD_U16 busdma_kit_sysctl_add
#define SYSCTL_ADD_U32 busdma_kit_sysctl_add
#define SYSCTL_ADD_U64 busdma_kit_sysctl_add
#define SYSCTL_ADD_UINT busdma_kit_sysctl_add
#define SYSCTL_ADD_ULONG busdma_kit_sysctl_add
#define SYSCTL_ADD_UQUAD busdma_kit_sysctl_add

#define SYSCTL_IN busdma_kit_sysctl_ignore
#define SYSCTL_OUT busdma_kit_sysctl_ignore
#define sysctl_ctx_free busdma_kit_sysctl_ignore
#define sysctl_ctx_init busdma_kit_sysctl_ignore
#define sysctl_handle_16 busdma_kit_sysctl_ignore
#define sysctl_handle_32 busdma_kit_sysctl_ignore
#define sysctl_handle_64 busdma_kit_sysctl_ignore
#define sysctl_handle_bool busdma_kit_sysctl_ignore
#define sysctl_handle_int busdma_kit_sysctl_ignore
#define sysctl_handle_long busdma_kit_sysctl_ignore
#define sysctl_handle_opaque busdma_kit_sysctl_ignore
#define sysctl_handle_quad busdma_kit_sysctl_ignore
#define sysctl_handle_string busdma_kit_sysctl_ignore
#define sysctl_wire_old_buffer busdma_kit_sysctl_ignore

/* A node may have `static` before it, and a leaf may not. */
#define SYSCTL_DECL(name) BUSDMA_KIT_NOTHING
#define SYSCTL_NODE(parent, number, name, ...) const char busdma_kit_sysctl##parent##_##name __unused = 0
#define BUSDMA_KIT_SYSCTL_LEAF(parent, number, name, ...) \
	BUSDMA_KIT_AT_LOAD(busdma_kit_sysctl_ignore(NULL, __VA_ARGS__))

#define SYSCTL_BOOL BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_COUNTER_U64 BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_INT BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_LONG BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_PROC BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_QUAD BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_STRING BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_U32 BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_U64 BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_UINT BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_ULONG BUSDMA_KIT_SYSCTL_LEAF
#define SYSCTL_UQUAD BUSDMA_KIT_SYSCTL_LEAF

#endif
