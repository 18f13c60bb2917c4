/* A link-level address. */
#ifndef BUSDMA_KIT_NET_IF_DL_H
#define BUSDMA_KIT_NET_IF_DL_H

#include <net/if.h>

/* It starts as the host's struct sockaddr does. */
struct sockaddr_dl {
	sa_family_t sdl_family;
	u_char sdl_alen;
	char sdl_data[16] __aligned(4);
};

#define LLADDR(address) ((caddr_t)(address)->sdl_data)
#define CLLADDR(address) ((c_caddr_t)(address)->sdl_data)

#endif
