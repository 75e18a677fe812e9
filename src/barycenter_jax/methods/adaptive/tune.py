T=dict(ease=3.,foldr=.3,rad=1.,contr=.01,flatc=.3,tie=1.2,mirror=1,ortho=1,ess=.25,ess0=.7,cmu=1.5,c1=1.5,cd=.5,neg=1.,ds=1.,cs=1.,null=1.,theta=.1,boost=1.5,win=1.,hope=10.,hope2=10.,grow=2.,small=.5,far=1.,pop=0,mass0=1.,stallmass=2.,
  tau=.85,arch=2.,ridge=1e3,dec=0.,fold=0.,slack=1.1,ntau=15,loo=0.,best=.75,spop=1,clipr=1e-3,minev=1)
