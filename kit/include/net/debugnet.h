/* debugnet(4) is accepted, and ignored, as in a kernel that is built without it. */
#ifndef BUSDMA_KIT_NET_DEBUGNET_H
#define BUSDMA_KIT_NET_DEBUGNET_H

#define DEBUGNET_DEFINE(driver) struct debugnet_methods
#define DEBUGNET_SET(ifp, driver) ((void)(ifp))
/* Its names in FreeBSD 12. */
#define NETDUMP_DEFINE DEBUGNET_DEFINE
#define NETDUMP_SET DEBUGNET_SET

#endif
