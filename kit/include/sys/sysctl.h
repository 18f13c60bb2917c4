/* sysctl(9). Nothing reads a variable, but one with CTLFLAG_TUN is set from the environment as it is added. */
#ifndef BUSDMA_KIT_SYS_SYSCTL_H
#define BUSDMA_KIT_SYS_SYSCTL_H

#include <sys/kernel.h>

struct sysctl_oid_list {
	const char *path;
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
	CTLTYPE = 0xf,
	CTLFLAG_RD = 0x10, CTLFLAG_WR = 0x20, CTLFLAG_TUN = 0x40, CTLFLAG_MPSAFE = 0x80,
	CTLFLAG_NEEDGIANT = 0x100, CTLFLAG_SKIP = 0x200, CTLFLAG_STATS = 0x400, CTLFLAG_NOFETCH = 0x800,
	CTLFLAG_RW = CTLFLAG_RD | CTLFLAG_WR, CTLFLAG_RDTUN = CTLFLAG_RD | CTLFLAG_TUN,
	CTLFLAG_RWTUN = CTLFLAG_RW | CTLFLAG_TUN
};

/* Old drivers ask whether these are macros. */
#define CTLTYPE_S64 CTLTYPE_S64
#define CTLFLAG_MPSAFE CTLFLAG_MPSAFE

typedef int busdma_kit_sysctl_handler_t(SYSCTL_HANDLER_ARGS);
busdma_kit_sysctl_handler_t sysctl_handle_bool, sysctl_handle_8, sysctl_handle_16, sysctl_handle_int,
    sysctl_handle_long, sysctl_handle_64, sysctl_handle_string, sysctl_handle_opaque;
#define sysctl_handle_32 sysctl_handle_int
#define sysctl_handle_quad sysctl_handle_64
int busdma_kit_sysctl_in(struct sysctl_req *req, void *to, size_t len);
#define SYSCTL_IN busdma_kit_sysctl_in

/* A node lasts for good. The parent of a top one is NULL. */
struct sysctl_oid *busdma_kit_sysctl_node(const struct sysctl_oid_list *parent, const char *name);
/* The further arguments are only there so that what a driver passes counts as used. */
struct sysctl_oid *busdma_kit_sysctl_leaf(const struct sysctl_oid_list *parent, const char *name, int kind,
    const volatile void *arg1, intmax_t arg2, busdma_kit_sysctl_handler_t *handler, ...);

static inline int
busdma_kit_sysctl_ignore(const void *first __unused, ...)
{
	return (0);
}

#define SYSCTL_CHILDREN(oid) (&(oid)->oid_children)
/* A static node's name has underscores for its dots, and one in front. */
#define SYSCTL_STATIC_CHILDREN(name) SYSCTL_CHILDREN(busdma_kit_sysctl_node(NULL, &#name[1]))
#define SYSCTL_NULL_INT_PTR ((int *)NULL)
#define SYSCTL_NULL_UINT_PTR ((u_int *)NULL)

#define SYSCTL_ADD_NODE(ctx, parent, number, name, ...) \
	(busdma_kit_sysctl_ignore(ctx, __VA_ARGS__), busdma_kit_sysctl_node(parent, name))
#define SYSCTL_ADD_NODE_WITH_LABEL SYSCTL_ADD_NODE
#define SYSCTL_ADD_PROC(ctx, parent, number, name, ...) \
	((void)(ctx), busdma_kit_sysctl_leaf(parent, name, __VA_ARGS__))
#define SYSCTL_ADD_OID SYSCTL_ADD_PROC
#define BUSDMA_KIT_SYSCTL_ADD(type, handler, ctx, parent, number, name, access, pointer, ...) \
	SYSCTL_ADD_PROC(ctx, parent, number, name, CTLTYPE_##type | (access), pointer, 0, sysctl_handle_##handler, \
	    __VA_ARGS__)
#define SYSCTL_ADD_STRING(ctx, parent, number, name, access, pointer, size, text) \
	SYSCTL_ADD_PROC(ctx, parent, number, name, CTLTYPE_STRING | (access), pointer, size, sysctl_handle_string, text)
#define SYSCTL_ADD_BOOL(...) BUSDMA_KIT_SYSCTL_ADD(U8, bool, __VA_ARGS__)
#define SYSCTL_ADD_CONST_STRING(...) BUSDMA_KIT_SYSCTL_ADD(OPAQUE, opaque, __VA_ARGS__)
#define SYSCTL_ADD_COUNTER_U64(...) BUSDMA_KIT_SYSCTL_ADD(OPAQUE, opaque, __VA_ARGS__)
#define SYSCTL_ADD_INT(...) BUSDMA_KIT_SYSCTL_ADD(INT, int, __VA_ARGS__)
#define SYSCTL_ADD_LONG(...) BUSDMA_KIT_SYSCTL_ADD(LONG, long, __VA_ARGS__)
#define SYSCTL_ADD_OPAQUE(...) BUSDMA_KIT_SYSCTL_ADD(OPAQUE, opaque, __VA_ARGS__)
#define SYSCTL_ADD_QUAD(...) BUSDMA_KIT_SYSCTL_ADD(S64, 64, __VA_ARGS__)
#define SYSCTL_ADD_S32(...) BUSDMA_KIT_SYSCTL_ADD(S32, 32, __VA_ARGS__)
#define SYSCTL_ADD_S64(...) BUSDMA_KIT_SYSCTL_ADD(S64, 64, __VA_ARGS__)
#define SYSCTL_ADD_U8(...) BUSDMA_KIT_SYSCTL_ADD(U8, 8, __VA_ARGS__)
#define SYSCTL_ADD_U16(...) BUSDMA_KIT_SYSCTL_ADD(U16, 16, __VA_ARGS__)
#define SYSCTL_ADD_U32(...) BUSDMA_KIT_SYSCTL_ADD(U32, 32, __VA_ARGS__)
#define SYSCTL_ADD_U64(...) BUSDMA_KIT_SYSCTL_ADD(U64, 64, __VA_ARGS__)
#define SYSCTL_ADD_UINT(...) BUSDMA_KIT_SYSCTL_ADD(UINT, int, __VA_ARGS__)
#define SYSCTL_ADD_ULONG(...) BUSDMA_KIT_SYSCTL_ADD(ULONG, long, __VA_ARGS__)
#define SYSCTL_ADD_UQUAD(...) BUSDMA_KIT_SYSCTL_ADD(U64, 64, __VA_ARGS__)

#define SYSCTL_OUT busdma_kit_sysctl_ignore
#define sysctl_ctx_free busdma_kit_sysctl_ignore
#define sysctl_ctx_init busdma_kit_sysctl_ignore
#define sysctl_wire_old_buffer busdma_kit_sysctl_ignore

/* A node may have `static` before it, and a leaf may not. */
#define SYSCTL_DECL(name) BUSDMA_KIT_NOTHING
#define FEATURE(name, text) BUSDMA_KIT_NOTHING
#define SYSCTL_NODE(parent, number, name, ...) const char busdma_kit_sysctl##parent##_##name __unused = 0
#define BUSDMA_KIT_SYSCTL_LEAF(add, parent, number, name, ...) \
	BUSDMA_KIT_AT_LOAD(add(NULL, SYSCTL_STATIC_CHILDREN(parent), number, #name, __VA_ARGS__))

#define SYSCTL_BOOL(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_BOOL, __VA_ARGS__)
#define SYSCTL_COUNTER_U64(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_COUNTER_U64, __VA_ARGS__)
#define SYSCTL_INT(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_INT, __VA_ARGS__)
#define SYSCTL_LONG(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_LONG, __VA_ARGS__)
#define SYSCTL_PROC(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_PROC, __VA_ARGS__)
#define SYSCTL_QUAD(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_QUAD, __VA_ARGS__)
#define SYSCTL_STRING(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_STRING, __VA_ARGS__)
#define SYSCTL_U8(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_U8, __VA_ARGS__)
#define SYSCTL_U16(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_U16, __VA_ARGS__)
#define SYSCTL_U32(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_U32, __VA_ARGS__)
#define SYSCTL_U64(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_U64, __VA_ARGS__)
#define SYSCTL_UINT(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_UINT, __VA_ARGS__)
#define SYSCTL_ULONG(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_ULONG, __VA_ARGS__)
#define SYSCTL_UQUAD(...) BUSDMA_KIT_SYSCTL_LEAF(SYSCTL_ADD_UQUAD, __VA_ARGS__)

#endif
