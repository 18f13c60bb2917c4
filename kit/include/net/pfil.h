/* pfil(9) is accepted, and ignored: no filter is ever hooked. */
#ifndef BUSDMA_KIT_NET_PFIL_H
#define BUSDMA_KIT_NET_PFIL_H

typedef struct pfil_head *pfil_head_t;
typedef enum { PFIL_PASS, PFIL_DROPPED, PFIL_CONSUMED, PFIL_REALLOCED } pfil_return_t;

#define PFIL_VERSION 2
#define PFIL_IN 0x10000
#define PFIL_OUT 0x20000
#define PFIL_TYPE_ETHERNET 2

struct pfil_head_args {
	int pa_version, pa_flags, pa_type;
	const char *pa_headname;
};

#define pfil_head_register(args) ((void)(args), (pfil_head_t)NULL)
#define pfil_head_unregister(head) ((void)(head))
#define PFIL_HOOKED_IN(head) ((void)(head), 0)
#define pfil_mem_in(head, bytes, len, ifp, mp) ((void)(bytes), (void)(len), PFIL_PASS)
#define pfil_mbuf_in(head, mp, ifp, connection) ((void)(mp), PFIL_PASS)

#endif
