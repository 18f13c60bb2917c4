/* The commands that an interface's ioctl function is given. */
#ifndef BUSDMA_KIT_SYS_SOCKIO_H
#define BUSDMA_KIT_SYS_SOCKIO_H

#include <sys/ioccom.h>

#define SIOCSIFADDR _IOW('i', 12, struct ifreq)
#define SIOCSIFFLAGS _IOW('i', 16, struct ifreq)
#define SIOCSIFCAP _IOW('i', 30, struct ifreq)
#define SIOCGIFCAP _IOWR('i', 31, struct ifreq)
#define SIOCGIFADDR _IOWR('i', 33, struct ifreq)
#define SIOCADDMULTI _IOW('i', 49, struct ifreq)
#define SIOCDELMULTI _IOW('i', 50, struct ifreq)
#define SIOCGIFMTU _IOWR('i', 51, struct ifreq)
#define SIOCSIFMTU _IOW('i', 52, struct ifreq)
#define SIOCSIFMEDIA _IOWR('i', 55, struct ifreq)
#define SIOCGIFMEDIA _IOWR('i', 56, struct ifmediareq)
#define SIOCSIFGENERIC _IOW('i', 57, struct ifreq)
#define SIOCGIFGENERIC _IOWR('i', 58, struct ifreq)
#define SIOCGI2C _IOWR('i', 61, struct ifreq)
#define SIOCGPRIVATE_0 _IOWR('i', 80, struct ifreq)
#define SIOCGPRIVATE_1 _IOWR('i', 81, struct ifreq)
#define SIOCSDRVSPEC _IOW('i', 123, struct ifdrv)
#define SIOCGDRVSPEC _IOWR('i', 123, struct ifdrv)
#define SIOCGIFXMEDIA _IOWR('i', 139, struct ifmediareq)

#endif
